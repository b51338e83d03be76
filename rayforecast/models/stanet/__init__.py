"""STANet, the structural temporal attention network."""
