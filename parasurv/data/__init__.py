"""From a formula and a frame, or from arrays, to one checked and immutable `SurvivalData`."""
