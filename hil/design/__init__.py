"""From a record of a probing test to checked gains."""
