"""Tables as people type and save them: CSV, Excel, JSON and Parquet."""
