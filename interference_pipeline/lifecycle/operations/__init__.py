"""What a user can do with an experiment, besides materializing its assets."""
