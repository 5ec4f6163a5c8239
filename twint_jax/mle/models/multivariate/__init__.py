"""An elliptical family: by Newton's method, or in many dimensions by reweighting."""
