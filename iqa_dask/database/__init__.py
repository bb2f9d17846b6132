"""The driver's tables: DuckDB and spooled Arrow files, on a local scratch folder."""
