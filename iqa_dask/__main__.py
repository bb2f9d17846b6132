from iqa_dask.cli import main

main()
