"""What is done to snapshots before any algorithm sees them: offsets, centring and standardizing."""
