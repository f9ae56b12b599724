"""The Lightning modules and data modules, which work under any trainer."""
