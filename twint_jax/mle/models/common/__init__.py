"""The statistics that several models share: starts, standard units, designs and measured rows."""
