"""What every program needs: devices, an output folder, a clean exit and the look of plots."""
