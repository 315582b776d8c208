"""True paths, held against whatever stands in for the problem in a proof."""
