"""One reader a file format. Each gives a `Header`, and refuses a file that has lost data."""
