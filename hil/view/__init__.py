"""What people look at: self-contained HTML reports, and the live dashboard."""
