"""An experiment's lifecycle: its stages, the runner that stores them, and the rules of a launch."""
