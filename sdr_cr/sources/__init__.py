"""Files and radios behind one small protocol."""
