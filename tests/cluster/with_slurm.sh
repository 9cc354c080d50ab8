#!/usr/bin/env bash
# Run a command beside a real one-node SLURM:   tests/cluster/with_slurm.sh COMMAND...
#
# Needs root, and Debian's slurm-wlm, munge and iproute2. Everything runs in new network, mount and
# process namespaces: the cluster has only loopback, shares no port, key or file with a SLURM that
# the machine may have, and its daemons and jobs end with the command.
set -euo pipefail
PATH=$PATH:/usr/sbin

if [[ ${1-} != --inside ]]; then
    for tool in munged mungekey slurmctld slurmd sbatch ip unshare; do
        command -v "$tool" >/dev/null ||
            { echo "$tool is missing: apt-get install slurm-wlm munge iproute2" >&2; exit 1; }
    done
    [[ $EUID == 0 ]] || { echo "slurmd needs root: run this with sudo" >&2; exit 1; }
    # Short, since a socket's path may have only 107 bytes.
    state=$(mktemp -d /tmp/spde2-slurm.XXXXXX)
    trap 'rm -rf "$state"' EXIT
    unshare --net --pid --mount-proc --fork --kill-child bash "$0" --inside "$state" "$@"
    exit
fi

state=$2
shift 2
ip link set lo up
# glibc resolves no IPv4 address for SLURM while 127.0.0.1 is the only one.
ip address add 127.0.0.2/8 dev lo

chmod 755 "$state"
mkdir "$state/controller" "$state/node" "$state/etc"
export SLURM_CONF=$state/etc/slurm.conf
# Snakemake's job steps drop SLURM_CONF, so it must be in the usual place, in this namespace only.
mount --bind "$state/etc" /etc/slurm
cat >"$SLURM_CONF" <<CONF
ClusterName=loopback
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# A job that outgrows its request is killed, as on a real cluster, but without cgroups.
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=1
MinJobAge=3600
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=12000
PartitionName=main Nodes=node Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --socket "$state/munge.socket" --key-file "$state/munge.key" \
    --pid-file "$state/munged.pid" --seed-file "$state/munge.seed" --log-file "$state/munged.log"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D -N node >"$state/slurmd.log" 2>&1 &

for _ in $(seq 60); do
    if [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; then
        "$@"
        exit
    fi
    sleep 0.5
done
echo "SLURM did not come up:" >&2
tail "$state"/*.log >&2
exit 1
