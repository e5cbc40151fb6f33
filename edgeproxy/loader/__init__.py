"""Finding the installed policies, and building one from the user's options."""
