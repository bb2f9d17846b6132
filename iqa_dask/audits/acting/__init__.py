"""The only code that writes to an archive: setting files aside, putting them back, and repairing them."""
