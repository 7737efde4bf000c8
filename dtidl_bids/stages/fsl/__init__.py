"""topup, applytopup and eddy. docs/fsl.md says which release of them has been run."""
