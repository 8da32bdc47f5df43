//! librados and librbd, loaded on first use so that hosts without Ceph need not install them.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use libloading::Library;

/// A cluster, pool, image or completion.
pub type Handle = *mut c_void;
type Text = *const c_char;
type Callback = extern "C" fn(completion: Handle, argument: *mut c_void);
pub type Notify = extern "C" fn(argument: *mut c_void);

macro_rules! functions {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Ceph {
            $(pub $name: unsafe extern "C" fn($($parameter),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Ceph {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: librbd is made to be loaded this way, as qemu does, and each type below is
                // that of its C header. The functions are used only while `_library` is loaded.
                unsafe {
                    let library = Library::new("librbd.so.1")?;
                    Ok(Self {
                        $($name: *library.get(concat!(stringify!($name), "\0").as_bytes())?,)*
                        _library: library,
                    })
                }
            }
        }
    };
}

// librados is found through librbd, which depends on it.
functions! {
    rados_create2(*mut Handle, Text, Text, u64) -> c_int;
    rados_conf_read_file(Handle, Text) -> c_int;
    rados_conf_parse_env(Handle, Text) -> c_int;
    rados_conf_set(Handle, Text, Text) -> c_int;
    rados_conf_get(Handle, Text, *mut c_char, usize) -> c_int;
    rados_connect(Handle) -> c_int;
    rados_cluster_fsid(Handle, *mut c_char, usize) -> c_int;
    rados_shutdown(Handle);
    rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
    rados_ioctx_set_namespace(Handle, Text);
    rados_ioctx_destroy(Handle);
    rbd_open(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_by_id_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_close(Handle) -> c_int;
    rbd_get_id(Handle, *mut c_char, usize) -> c_int;
    rbd_get_size(Handle, *mut u64) -> c_int;
    rbd_get_features(Handle, *mut u64) -> c_int;
    rbd_get_modify_timestamp(Handle, *mut libc::timespec) -> c_int;
    rbd_snap_get_id(Handle, Text, *mut u64) -> c_int;
    rbd_lock_acquire(Handle, c_int) -> c_int;
    rbd_metadata_get(Handle, Text, *mut c_char, *mut usize) -> c_int;
    rbd_metadata_set(Handle, Text, Text) -> c_int;
    rbd_metadata_remove(Handle, Text) -> c_int;
    rbd_quiesce_watch(Handle, Notify, Notify, *mut c_void, *mut u64) -> c_int;
    rbd_quiesce_complete(Handle, u64, c_int);
    rbd_quiesce_unwatch(Handle, u64) -> c_int;
    rbd_aio_create_completion(*mut c_void, Callback, *mut Handle) -> c_int;
    rbd_aio_get_return_value(Handle) -> isize;
    rbd_aio_release(Handle);
    rbd_aio_read(Handle, u64, usize, *mut c_char, Handle) -> c_int;
    rbd_aio_write(Handle, u64, usize, *const c_char, Handle) -> c_int;
    rbd_aio_write_zeroes(Handle, u64, usize, Handle, c_int, c_int) -> c_int;
    rbd_aio_discard(Handle, u64, u64, Handle) -> c_int;
    rbd_aio_flush(Handle, Handle) -> c_int;
}

pub fn ceph() -> Result<&'static Ceph, libloading::Error> {
    static LOADED: OnceLock<Ceph> = OnceLock::new();
    // A failure is not remembered, so installing the library needs no restart.
    match LOADED.get() {
        Some(ceph) => Ok(ceph),
        None => Ceph::load().map(|ceph| LOADED.get_or_init(|| ceph)),
    }
}
