#!/usr/bin/env bash
# Run a command under a Slurm of one node, whose files go to the working folder. Call it within
# new namespaces for the network, the host name and the processes: it then has loopback alone, and
# its daemons end with it.
set -euo pipefail
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with 127.0.0.1 alone, the C library says that there is no IPv4
hostname localhost
mkdir -p slurm/state slurm/spool
export SLURM_CONF=$PWD/slurm/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
StateSaveLocation=$PWD/slurm/state
SlurmdSpoolDir=$PWD/slurm/spool
SlurmctldPidFile=$PWD/slurm/slurmctld.pid
SlurmdPidFile=$PWD/slurm/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=1
SlurmdParameters=config_overrides
MpiDefault=none
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 Gres=gpu:2
PartitionName=all Nodes=localhost Default=YES
CONF
# Two files stand for cards, so that a job may ask for some.
printf 'Name=gpu File=/dev/%s\n' zero full > slurm/gres.conf
printf 'CgroupPlugin=cgroup/v1\n' > slurm/cgroup.conf
slurmctld -D > slurm/controller.log 2>&1 &
slurmd -D > slurm/node.log 2>&1 &
until [[ $(sinfo --noheader --format=%t) == idle ]]; do
    ((SECONDS < 30)) || { tail slurm/*.log; exit 1; }
    sleep 0.5
done
"$@"
