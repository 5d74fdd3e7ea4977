"""What the tree carries up besides the range: components that add, and the levels they decide."""
