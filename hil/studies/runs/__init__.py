"""Where a study's runs are made, and how they outlive an interruption."""
