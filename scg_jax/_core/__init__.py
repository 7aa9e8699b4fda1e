"""What every layer uses: arithmetic on vectors, statuses, precision and compiled programs."""
