"""Upper bounds: finding, polishing and checking controls that reach the target."""
