"""The commands, each as its stages in order."""
