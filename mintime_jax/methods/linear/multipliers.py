"""Multipliers for boxes of durations, by reweighted least squares in the middle of each.

The margin is `linear . p - sum of |rows p|`, as boxes and balls have such supports. So the best
multipliers make that sum least for `linear . p = 1`. The durations are too short if it is below 1.
Fixed prices at the ends of a span are one more multiplier, which is held at 1. That sets the scale.
"""

import numpy as np
from jaxtyping import Float

from ...certify.durations.span import Boxes, Multipliers, Span
from ...model.links import ends_of
from ...model.sets import Ball, counted_axes
from .settings import SETTINGS

# Each term is the length of its rows' values.
Rows = Float[np.ndarray, "boxes terms rows multipliers"]


class MultiplierFit:
    def __init__(self, span: Span, windows: Float[np.ndarray, "phases+1 2 n"]) -> None:
        """`windows` hold the likely start and ends. A face beyond them gets no multiplier."""
        self.span, count, size = span, len(span.phases), windows.shape[2]
        true = np.array([span.starts, *map(ends_of, span.phases)])
        self.boxes = np.clip(windows, true[:, :1], true[:, 1:])
        self.boxes[0] = np.where(np.isfinite(span.starts), span.starts, self.boxes[0])
        self.is_real = np.r_[(self.boxes == true)[1:], np.tile(span.is_cyclic, (1, 2, 1))]
        self.balls = []
        for k, phase in enumerate(span.phases):
            if isinstance(ball := phase.target, Ball):
                axes, self.boxes[k + 1][:, counted_axes(ball, size)[0]] = counted_axes(ball, size)
                self.balls.append((k, axes, ball.radius))
                self.is_real[k][:, axes] = True
        self.is_real &= span.is_followed
        self.is_used = self.is_real.any(axis=1).ravel()
        self.picks = np.eye((count + 1) * size)[:, self.is_used].reshape(count + 1, size, -1)
        self.is_priced = bool(span.prices.any())
        self.picks = np.pad(self.picks, [(0, 0), (0, 0), (0, self.is_priced)])
        self.prices = span.prices[..., None] * np.eye(self.picks.shape[2])[-1]

    def __call__(self, boxes: Boxes, first: Multipliers) -> tuple[Multipliers, np.ndarray]:
        """From the multipliers `first`. Also whether the middle seems long enough."""
        linear, terms = self._margin(boxes.sum(axis=0) // 2)
        multipliers = first.reshape(len(first), -1)[:, self.is_used]
        is_new = np.asarray(~multipliers.any(axis=1))
        multipliers = np.pad(multipliers, [(0, 0), (0, self.is_priced)], constant_values=1)
        # A term that `first` leaves at 0 would get so much weight that it stayed there.
        floors = np.geomspace(SETTINGS.first_length, SETTINGS.least_length, SETTINGS.reweightings)
        for count, share in enumerate(floors):
            lengths = [np.linalg.norm(_times(rows, multipliers), axis=2) for rows in terms]
            floor = share * np.hstack(lengths).mean(axis=1, keepdims=True) + 1e-150
            normal = np.zeros((*linear.shape, linear.shape[1]))
            for rows, length in zip(terms, lengths, strict=True):
                weights = np.where(is_new[:, None] & (count == 0), 1, 1 / np.maximum(length, floor))
                flat = (rows * np.sqrt(weights)[..., None, None]).reshape(
                    len(rows), -1, rows.shape[3]
                )
                normal += flat.mT @ flat
            ridge = 1e-12 * normal.diagonal(axis1=1, axis2=2) + 1e-100
            multipliers = self._best(normal + ridge[..., None] * np.eye(ridge.shape[1]), linear)
        is_enough = (_needed(terms, multipliers) >= 1) & (not self.is_priced)
        found = np.nan_to_num(np.einsum("ksp,bp->bks", self.picks, multipliers), posinf=0, neginf=0)
        return found * np.where(found > 0, self.is_real[:, 0], self.is_real[:, 1]), is_enough

    def _best(self, normal: np.ndarray, linear: np.ndarray) -> np.ndarray:
        if not self.is_priced:
            found = np.linalg.solve(normal, linear[..., None])[..., 0]
            return found / (np.sum(linear * found, axis=1, keepdims=True) + 1e-300)
        found = np.linalg.solve(normal[:, :-1, :-1], (linear - normal[:, -1])[:, :-1, None])
        return np.c_[found[..., 0], np.ones(len(found))]

    def costates(self, durations: np.ndarray) -> Float[np.ndarray, "phases n"]:
        """At the beginning of each phase of a fastest path, which has these `durations` in steps.

        Their scale is that at which a moment more is worth a moment.
        """
        span, boxes = self.span, np.tile(durations, (2, 1, 1))
        multipliers = np.zeros((1, *self.picks.shape[:2]))
        for _ in range(SETTINGS.fits_for_prices):
            multipliers = self(boxes, multipliers)[0]
        shorter, flat = durations * 49 // 50, multipliers.reshape(1, -1)[:, self.is_used]
        linear, terms = self._margin(np.array([durations, shorter]))
        margins = linear @ flat[0] - _needed(terms, flat.repeat(2, axis=0))
        scale = (durations - shorter).sum() * span.step / (margins[1] - margins[0])
        found = [np.zeros(self.picks.shape[1])]
        for k in reversed(range(len(durations))):
            ahead = span.jumps[k].matrix[:, :-1].T @ found[0] if k < len(span.jumps) else 0
            found.insert(0, span.flows[k].middle[durations[k]] @ (ahead + multipliers[0, k]))
        return scale * np.array(found[:-1])

    def _margin(self, durations: np.ndarray) -> tuple[np.ndarray, list[Rows]]:
        span, picks, count = self.span, self.picks, len(durations)
        centres, halves = self.boxes.mean(axis=1), np.ptp(self.boxes, axis=1) / 2
        linear = np.tile(np.einsum("ks,ksp->p", centres[1:], picks[:-1]), (count, 1))
        terms = [(halves[1:, :, None] * picks[:-1]).reshape(1, -1, 1, picks.shape[2])]
        terms += [radius * picks[k, axes][None, None] for k, axes, radius in self.balls]
        costates = np.tile(picks[-2] + picks[-1] + self.prices[1], (count, 1, 1))
        shares = (np.arange(SETTINGS.multiplier_samples) + 0.5) / SETTINGS.multiplier_samples
        for k in reversed(range(len(span.phases))):
            controls, own = span.controls[k], durations[:, k]
            pulls = (
                span.pulls[k].middle[(own[:, None] * shares).round().astype(int)]
                @ costates[:, None]
            )
            pulls *= (own * span.step / SETTINGS.multiplier_samples)[:, None, None, None]
            linear -= np.r_[controls.center, 1] @ pulls.sum(axis=1)
            alone = [
                i for i in range(controls.size) if not any(i in ball for ball in controls.balls)
            ]
            radii = (controls.upper - controls.lower)[alone, None] / 2
            terms.append((radii * pulls[:, :, alone]).reshape(count, -1, 1, pulls.shape[3]))
            terms += [
                r * pulls[:, :, list(ball)]
                for ball, r in zip(controls.balls, controls.radii, strict=True)
            ]
            costates = span.flows[k].middle[own] @ costates
            if k > 0:
                carried = span.jumps[k - 1].matrix.T @ costates
                linear, costates = linear - carried[:, -1], carried[:, :-1] + picks[k - 1]
        costates = costates - picks[-1] - self.prices[0]
        terms.append((halves[0, :, None] * costates)[:, :, None])
        terms = [np.broadcast_to(rows, (count, *rows.shape[1:])) for rows in terms if rows.any()]
        return linear - centres[0] @ costates, terms


def _needed(terms: list[Rows], multipliers: np.ndarray) -> np.ndarray:
    return np.sum([np.linalg.norm(_times(own, multipliers), axis=2).sum(1) for own in terms], 0)


def _times(rows: Rows, multipliers: np.ndarray) -> np.ndarray:
    return (rows.reshape(len(rows), -1, rows.shape[3]) @ multipliers[..., None]).reshape(
        rows.shape[:3]
    )
