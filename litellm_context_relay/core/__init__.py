"""What every other folder uses: shared types, errors, token counts and background tasks."""
