"""The paper's two autoguides, and what all of our guides share."""
