#!/usr/bin/env bash
# Try the profile on a throwaway one-node Slurm that listens on loopback only.
# As root, with Debian's slurm-wlm and munge installed, and gpopinf on the PATH:
#   workflow/profiles/slurm/local-cluster.sh
# It runs the example's sweep and a simulator's study, locally and through Slurm. The results must be identical.
set -euo pipefail

home=$(mktemp -d)
chmod 755 "$home"
trap 'kill $(jobs -p) 2> /dev/null; wait; rm -rf "$home"' EXIT
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" << EOF
ClusterName=gpopinf
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc --all) RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
EOF

# Snakemake's executor clears SLURM_* variables, so each client is wrapped to find this cluster.
mkdir "$home/state" "$home/spool" "$home/bin"
for client in sacct sacctmgr sbatch scancel scontrol sinfo squeue srun sshare; do
  printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(command -v $client)" > "$home/bin/$client"
  chmod +x "$home/bin/$client"
done
export PATH=$home/bin:$PATH

mungekey --keyfile "$home/munge.key"
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
  --pid-file "$home/munged.pid" --seed-file "$home/munge.seed" 2> "$home/munged.log" &
# The daemons bind to the address of the host's name, so they are given localhost as theirs.
sleep 1
unshare --uts sh -c 'hostname localhost; exec slurmctld -D' 2> "$home/slurmctld.log" &
unshare --uts sh -c 'hostname localhost; exec slurmd -D' 2> "$home/slurmd.log" &
for _ in $(seq 30); do
  [ "$(sinfo --noheader --format %t 2> /dev/null)" = idle ] && break
  sleep 1
done
[ "$(sinfo --noheader --format %t)" = idle ] || { tail "$home"/*.log; exit 1; }

for place in local slurm; do
  gpopinf init "$home/$place"
  cat > "$home/$place/rod.yaml" << 'EOF'
experiments:
  rod:
    simulator: >-
      awk -v k={k} 'BEGIN { print "x,T"; for (x = 0; x <= 9; x++) print x "," x * (9 - x) / k }' > {output}
    suffix: .csv
    ranges: {k: [1, 3]}
    runs: 6
    batch: 2
EOF
done
# This cluster keeps no accounts, so jobs are followed with squeue.
slurm=(--profile slurm --slurm-no-account --slurm-status-command squeue --slurm-init-seconds-before-status-checks 5)
(cd "$home/local" && gpopinf run sweep --quiet rules && gpopinf run tables --configfile rod.yaml --quiet rules)
(cd "$home/slurm" && gpopinf run sweep "${slurm[@]}" && gpopinf run tables --configfile rod.yaml "${slurm[@]}")
cmp "$home"/{local,slurm}/results/tables/rod-progress.csv
cmp "$home"/{local,slurm}/results/sweeps/waves/scores.csv
echo "Slurm ran $(squeue --noheader --states all | wc -l) jobs, and its scores equal the local run's."
