"""Resolution and noise: measuring them, predicting them, and designing for them."""
