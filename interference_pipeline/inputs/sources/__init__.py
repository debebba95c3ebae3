"""Where rows are: in files, an object store, a database or a frame."""
