"""`CompetingRisks`: an ordinary model for each cause, and the incidences that follow."""
