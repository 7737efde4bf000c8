"""topup, applytopup and eddy. No FSL program has been run against this code: see docs/fsl.md."""
