"""All that looks at a user's model: its sites, checks, minibatches and log density."""
