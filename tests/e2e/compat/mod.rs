//! Standing in for rsync: its flags, its results, and hosts reached by ssh.
