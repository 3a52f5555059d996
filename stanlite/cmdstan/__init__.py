"""Real Stan, through CmdStan. Only validation and `engine="cmdstan"` use it."""
