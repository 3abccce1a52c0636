//! Making a process that runs for long give freed memory back.
//!
//! glibc maps a large block on its own, and unmaps it when it is freed. But each time, it raises
//! its idea of "large" to that block's size, up to 32 MiB. zstd's tables then come from the heap of
//! whichever thread compresses, and stay there, so the process creeps up to the sum of every heap's
//! peak. Setting the limits turns that adjustment off (see mallopt(3)).
//!
//! glibc also keeps up to eight heaps for each core. Each link and each bundle has a new thread, so
//! in time every heap is used, and keeps the gaps between its blocks. So we allow few heaps.
//!
//! A heap shrinks only at its top, so the gaps that a large pass leaves stay resident. They are given
//! back from time to time (see malloc_trim(3)).

/// Call it before any thread starts.
pub fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    {
        use std::ffi::c_int;

        /// From malloc.h.
        const M_TRIM_THRESHOLD: c_int = -1;
        const M_MMAP_THRESHOLD: c_int = -3;
        const M_ARENA_MAX: c_int = -8;
        /// Chosen: trades those gaps against threads that wait for a heap.
        const HEAPS: c_int = 2;
        /// Chosen: above the buffers that a transfer takes again and again, and below zstd's tables.
        const LARGE: c_int = 2 << 20;
        /// Chosen: a trim takes well under a millisecond.
        const TRIM_INTERVAL: std::time::Duration = std::time::Duration::from_secs(15);

        // SAFETY: These are the signatures in malloc.h. Each call takes no pointer, locks the allocator,
        // and refuses a value that it does not support.
        unsafe extern "C" {
            safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
            safe fn malloc_trim(spare: usize) -> c_int;
        }
        mallopt(M_MMAP_THRESHOLD, LARGE);
        mallopt(M_TRIM_THRESHOLD, LARGE);
        mallopt(M_ARENA_MAX, HEAPS);
        // Without this thread the process only takes more memory, so a failure to start it is ignored.
        let _ = std::thread::Builder::new().spawn(|| {
            loop {
                std::thread::sleep(TRIM_INTERVAL);
                malloc_trim(0);
            }
        });
    }
}
