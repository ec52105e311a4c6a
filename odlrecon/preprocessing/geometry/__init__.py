"""What the data say about their own geometry: the order of their axes, the arc and the axis."""
