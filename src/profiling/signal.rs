//! The kernel's profiling timer. It interrupts whichever thread is using the CPU, and that thread sends its own stack.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;
use std::time::Duration;
use std::{mem, ptr};

pub(super) const DEEPEST_STACK: usize = 128;

/// A socket is one of the few things that a signal handler may write to. It is never closed, since a
/// handler may still be running after the timer has stopped.
static CHANNEL: OnceLock<(UnixDatagram, UnixDatagram)> = OnceLock::new();

/// Installs the handler on first use, and returns the socket on which stacks arrive, one to a datagram.
/// The caller must keep other threads from calling it at the same time.
pub(super) fn stacks() -> io::Result<&'static UnixDatagram> {
    if let Some((_, receiver)) = CHANNEL.get() {
        return Ok(receiver);
    }
    let (sender, receiver) = UnixDatagram::pair()?;
    // A sample is dropped rather than waited for.
    sender.set_nonblocking(true)?;
    // The unwinder allocates when it is first used, which it must not do inside a signal.
    backtrace::trace(|_| true);
    // SAFETY: all zeros is a valid `sigaction` with an empty mask, and the handler has the signature that
    // goes with the absence of `SA_SIGINFO`.
    check(unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = send_stack as extern "C" fn(c_int) as usize;
        action.sa_flags = libc::SA_RESTART;
        libc::sigaction(libc::SIGPROF, &action, ptr::null_mut())
    })?;
    Ok(&CHANNEL.get_or_init(|| (sender, receiver)).1)
}

/// Asks for a stack after each `period` of CPU time, which must be under a second. Zero stops the timer.
pub(super) fn set_timer(period: Duration) -> io::Result<()> {
    let period = libc::timeval { tv_sec: 0, tv_usec: period.subsec_micros() as _ };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: the first pointer is to a live value, and the second may be null.
    check(unsafe { libc::setitimer(libc::ITIMER_PROF, &timer, ptr::null_mut()) })
}

/// Runs in the middle of any other code, so it neither allocates nor locks, and leaves `errno` alone.
extern "C" fn send_stack(_: c_int) {
    let Some((sender, _)) = CHANNEL.get() else { return };
    let mut stack = [[0; size_of::<usize>()]; DEEPEST_STACK];
    let mut depth = 0;
    // SAFETY: the lock that this skips is for Windows; the Unix unwinder may be used by several threads.
    unsafe {
        backtrace::trace_unsynchronized(|frame| {
            stack[depth] = frame.ip().addr().to_ne_bytes();
            depth += 1;
            depth < DEEPEST_STACK
        });
    }
    let _ = rustix::io::write(sender, stack[..depth].as_flattened());
}

/// Whether a function is the handler. What lies inside it in a stack is the cost of sampling, not of the work.
pub(super) fn is_handler(function: &str) -> bool {
    function.ends_with("signal::send_stack")
}

fn check(status: c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
