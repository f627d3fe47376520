"""Plots as standalone SVG. Start at canvas.py; each other file is a kind of plot, or its axis."""
