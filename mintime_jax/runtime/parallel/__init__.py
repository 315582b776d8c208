"""Work that is divided among cores and hosts. Who does a piece has no bearing on its result."""
