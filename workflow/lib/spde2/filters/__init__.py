"""From frames to states: the filters, their smoothers, forecasts and ensembles."""
