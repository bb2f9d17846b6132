"""The shipped head of `photo`: opinions from two collections, faults that are made here, and rendered pages."""
