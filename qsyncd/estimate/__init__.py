"""From measurements to one estimate of the reference time, with a bound on its error."""
