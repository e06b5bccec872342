"""How widely the members of a mixture spread, and how they are weighed: by lead, or by runs left out."""
