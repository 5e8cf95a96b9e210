"""Learning the model that the blocks of a group share: mains hum and beat templates."""
