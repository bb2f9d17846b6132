"""Fitting the models: ICA, the global dictionary, SVR and the opinion scale."""
