"""The iterations, as generators that yield requests and never call the user's code."""
