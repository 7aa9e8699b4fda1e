"""Many solves at once: schedules, threads, devices and distinct minima."""
