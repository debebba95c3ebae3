"""Where rows are: in files, or in a frame."""
