"""The search over a network's options, on Ray Tune.

Takes a training plan and a space of options. Gives each trial's validation loss, and the best options.
"""
