"""The mathematics: nuisance models, scores, controls and moments. Arrays in, arrays out; no Spark."""
