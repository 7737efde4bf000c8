# Each step as a SLURM job of its own:
#   dtidl-bids BIDS_DIR OUT_DIR participant --use-plugin plugin.yml --omp-nthreads 4 -w SHARED_FOLDER
# Cores and memory are asked for by themselves. Add your partition and account to sbatch_args.
plugin: SLURM
plugin_args:
  sbatch_args: --time=02:00:00
  max_jobs: 50
