"""The stage that learns the path from the command to the error on the rig, and its parts."""
