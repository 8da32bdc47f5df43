//! An open Ceph image behind a safe interface. Only the transfers are asynchronous: every other
//! call, and dropping it, blocks.

use std::ffi::{CStr, CString, c_int, c_void};
use std::io;
use std::ptr::{null, null_mut};

use futures_channel::oneshot;

use super::client::Client;
use super::library::{Ceph, Handle, Notify, ceph};
use super::name::{FORCED_SETTINGS, Parts, RbdImage};
use crate::{ByteOffset, ByteRange, DeviceError, IoBuf, SharedBuf};

const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
const LOCK_MODE_EXCLUSIVE: c_int = 0;
const ZEROES_THICK_PROVISION: c_int = 1;
const TEXT_BYTES_MAX: usize = 4096;

/// Ceph's own default is five minutes. The configuration file may change it.
const CONNECT_LIMIT: (&str, &str) = ("client_mount_timeout", "15");

pub struct Image {
    ceph: &'static Ceph,
    /// Each is null until it has been opened.
    cluster: Handle,
    pool: Handle,
    image: Handle,
}

// SAFETY: librados and librbd handles may be used from any thread, and from several at once.
unsafe impl Send for Image {}
// SAFETY: as above.
unsafe impl Sync for Image {}

/// Ceph returns an error as a negative errno.
fn check(code: c_int) -> io::Result<()> {
    if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(()) }
}

/// The C string that `fill` puts in a buffer of `TEXT_BYTES_MAX`.
fn text(fill: impl FnOnce(*mut libc::c_char) -> c_int) -> io::Result<String> {
    let mut bytes = [0; TEXT_BYTES_MAX];
    check(fill(bytes.as_mut_ptr().cast()))?;
    let text = CStr::from_bytes_until_nul(&bytes).map_err(io::Error::other)?;
    Ok(text.to_string_lossy().into_owned())
}

/// A C string, or null for none.
fn optional(text: &Option<CString>) -> *const libc::c_char {
    text.as_deref().map_or(null(), CStr::as_ptr)
}

impl Image {
    pub fn open(name: &RbdImage, read_only: bool) -> Result<Self, DeviceError> {
        let ceph = ceph().map_err(|error| {
            DeviceError::Missing(format!("{name} needs Ceph's library; install librbd1 ({error})"))
        })?;
        let missing = |what: &str, error| {
            DeviceError::Missing(format!("cannot open {name}: {what}: {error}"))
        };
        let parts = name.parts()?;
        let client = Client::choose(&parts, &std::env::var("CEPH_ARGS").unwrap_or_default());
        let mut image = Self { ceph, cluster: null_mut(), pool: null_mut(), image: null_mut() };
        image.create_client(&client).map_err(|error| {
            DeviceError::Invalid(format!("cannot open {name} as {:?}: {error}", client.name))
        })?;
        let configured = image.read_configuration(&client);
        let options = parts.options.iter().map(|(key, value)| (&**key, &**value));
        for (key, value) in
            options.filter(|(key, _)| !["id", "conf"].contains(key)).chain(FORCED_SETTINGS)
        {
            image.set(key, value).map_err(|_| {
                DeviceError::Invalid(format!(
                    "cannot open {name}: Ceph does not take {key}={value}"
                ))
            })?;
        }
        // No file is needed by a client that has been told where the monitors are.
        if client.conf.is_some() || !image.knows_monitors() {
            configured.map_err(|error| {
                missing("no usable ceph.conf; conf= or CEPH_CONF can name one", error)
            })?;
        }
        // SAFETY: `create_client` made the cluster handle.
        check(unsafe { (ceph.rados_connect)(image.cluster) }).map_err(|error| {
            missing(
                &format!(
                    "the cluster does not answer, or does not take the key of {}",
                    client.name
                ),
                error,
            )
        })?;
        image
            .open_pool(&name.pool, &parts.namespace)
            .map_err(|error| missing("the pool", error))?;
        let what = if parts.snapshot.is_some() { "the image or its snapshot" } else { "the image" };
        image.open_image(&parts, read_only).map_err(|error| missing(what, error))?;
        Ok(image)
    }

    fn create_client(&mut self, client: &Client) -> io::Result<()> {
        let cluster = client.cluster.as_deref().map(CString::new).transpose()?;
        let name = CString::new(&*client.name)?;
        // SAFETY: both are C strings, or null for the default.
        check(unsafe {
            (self.ceph.rados_create2)(&mut self.cluster, optional(&cluster), name.as_ptr(), 0)
        })?;
        self.set(CONNECT_LIMIT.0, CONNECT_LIMIT.1)
    }

    /// CEPH_ARGS is read even if the file cannot be.
    fn read_configuration(&self, client: &Client) -> io::Result<()> {
        let path = client.conf.as_deref().map(CString::new).transpose()?;
        // SAFETY: the cluster handle has been made, and null asks for the default.
        unsafe {
            let read = check((self.ceph.rados_conf_read_file)(self.cluster, optional(&path)));
            check((self.ceph.rados_conf_parse_env)(self.cluster, null())).and(read)
        }
    }

    fn set(&self, key: &str, value: &str) -> io::Result<()> {
        let (key, value) = (CString::new(key)?, CString::new(value)?);
        // SAFETY: the cluster handle has been made, and both are C strings.
        check(unsafe { (self.ceph.rados_conf_set)(self.cluster, key.as_ptr(), value.as_ptr()) })
    }

    fn knows_monitors(&self) -> bool {
        // SAFETY: the cluster handle has been made, and the buffer has that size.
        text(|out| unsafe {
            (self.ceph.rados_conf_get)(self.cluster, c"mon_host".as_ptr(), out, TEXT_BYTES_MAX)
        })
        .is_ok_and(|hosts| !hosts.is_empty())
    }

    fn open_pool(&mut self, name: &str, namespace: &str) -> io::Result<()> {
        let (name, namespace) = (CString::new(name)?, CString::new(namespace)?);
        // SAFETY: the cluster is connected, both are C strings, and the pool is used once it is open.
        unsafe {
            check((self.ceph.rados_ioctx_create)(self.cluster, name.as_ptr(), &mut self.pool))?;
            (self.ceph.rados_ioctx_set_namespace)(self.pool, namespace.as_ptr());
        }
        Ok(())
    }

    fn open_image(&mut self, parts: &Parts, read_only: bool) -> io::Result<()> {
        let open = if read_only { self.ceph.rbd_open_read_only } else { self.ceph.rbd_open };
        let (name, mut image) = (CString::new(&*parts.image)?, null_mut());
        let snapshot = parts.snapshot.as_deref().map(CString::new).transpose()?;
        // SAFETY: the pool is open, the names are C strings, and null means no snapshot.
        check(unsafe { open(self.pool, name.as_ptr(), &mut image, optional(&snapshot)) })?;
        self.image = image;
        Ok(())
    }

    /// A lock taken this way is not handed over when another client asks for it.
    pub fn lock(&self, name: &RbdImage) -> Result<(), DeviceError> {
        let failed = |error| DeviceError::Io(format!("cannot lock {name}: {error}"));
        let mut features = 0;
        // SAFETY: the image is open.
        check(unsafe { (self.ceph.rbd_get_features)(self.image, &mut features) })
            .map_err(failed)?;
        if features & FEATURE_EXCLUSIVE_LOCK == 0 {
            let Parts { namespace, image, .. } = name.parts()?;
            let path = if namespace.is_empty() { image } else { format!("{namespace}/{image}") };
            let pool = &name.pool;
            return Err(DeviceError::Invalid(format!(
                "{name} cannot be locked; run `rbd feature enable {pool}/{path} exclusive-lock`"
            )));
        }
        // SAFETY: the image is open.
        match -unsafe { (self.ceph.rbd_lock_acquire)(self.image, LOCK_MODE_EXCLUSIVE) } {
            libc::EROFS | libc::EBUSY | libc::EAGAIN => Err(DeviceError::Busy(format!(
                "{name} is locked by another client; `rbd status` shows which"
            ))),
            errno => check(-errno).map_err(failed),
        }
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        let mut bytes = 0;
        // SAFETY: the image is open.
        check(unsafe { (self.ceph.rbd_get_size)(self.image, &mut bytes) }).map(|()| bytes)
    }

    pub fn cluster_id(&self) -> io::Result<String> {
        // SAFETY: the cluster is connected, and the buffer has that size.
        text(|out| unsafe { (self.ceph.rados_cluster_fsid)(self.cluster, out, TEXT_BYTES_MAX) })
    }

    pub fn id(&self) -> io::Result<String> {
        // SAFETY: the image is open, and the buffer has that size.
        text(|out| unsafe { (self.ceph.rbd_get_id)(self.image, out, TEXT_BYTES_MAX) })
    }

    pub fn snapshot_id(&self, name: &str) -> io::Result<u64> {
        let (name, mut id) = (CString::new(name)?, 0);
        // SAFETY: the image is open, and the name is a C string.
        check(unsafe { (self.ceph.rbd_snap_get_id)(self.image, name.as_ptr(), &mut id) })
            .map(|()| id)
    }

    /// Seconds and nanoseconds. librbd reads this only as it opens, so the image is opened anew.
    pub fn modified(&self) -> io::Result<(i64, i64)> {
        let (ceph, id, mut fresh) = (self.ceph, CString::new(self.id()?)?, null_mut());
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pool is open, and `fresh` is used only between its opening and its closing.
        unsafe {
            check((ceph.rbd_open_by_id_read_only)(self.pool, id.as_ptr(), &mut fresh, null()))?;
            let code = (ceph.rbd_get_modify_timestamp)(fresh, &mut time);
            (ceph.rbd_close)(fresh);
            check(code).map(|()| (time.tv_sec, time.tv_nsec))
        }
    }

    pub fn metadata(&self, key: &CStr) -> io::Result<Option<String>> {
        let mut bytes = TEXT_BYTES_MAX;
        // SAFETY: the image is open, the key is a C string, and the buffer has that size.
        match text(|out| unsafe {
            (self.ceph.rbd_metadata_get)(self.image, key.as_ptr(), out, &mut bytes)
        }) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            value => value.map(Some),
        }
    }

    pub fn set_metadata(&self, key: &CStr, value: Option<&str>) -> io::Result<()> {
        let Some(value) = value.map(CString::new).transpose()? else {
            // SAFETY: the image is open, and the key is a C string.
            let code = unsafe { (self.ceph.rbd_metadata_remove)(self.image, key.as_ptr()) };
            return if code == -libc::ENOENT { Ok(()) } else { check(code) };
        };
        // SAFETY: the image is open, and both are C strings.
        check(unsafe { (self.ceph.rbd_metadata_set)(self.image, key.as_ptr(), value.as_ptr()) })
    }

    /// Has librbd's threads call `quiesce` before each snapshot and `unquiesce` after it. Returns the
    /// watch's id at once.
    ///
    /// # Safety
    ///
    /// Both must be sound to call with `argument` until [`Image::unwatch_quiesce`] has returned.
    pub unsafe fn watch_quiesce(
        &self,
        quiesce: Notify,
        unquiesce: Notify,
        argument: *mut c_void,
    ) -> io::Result<u64> {
        let mut id = 0;
        // SAFETY: the image is open, and the caller answers for the rest.
        check(unsafe {
            (self.ceph.rbd_quiesce_watch)(self.image, quiesce, unquiesce, argument, &mut id)
        })
        .map(|()| id)
    }

    /// Answers a watch's notice, and returns at once. Any `errno` but 0 makes the snapshot fail.
    pub fn complete_quiesce(&self, id: u64, errno: c_int) {
        // SAFETY: the image is open.
        unsafe { (self.ceph.rbd_quiesce_complete)(self.image, id, -errno) }
    }

    pub fn unwatch_quiesce(&self, id: u64) {
        // SAFETY: the image is open.
        unsafe { (self.ceph.rbd_quiesce_unwatch)(self.image, id) };
    }

    pub async fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> io::Result<IoBuf> {
        let (start, bytes) = (buf.as_mut_ptr().cast(), buf.len());
        // SAFETY: the image is open, and `transfer` keeps the buffer until the completion.
        let start =
            |done| unsafe { (self.ceph.rbd_aio_read)(self.image, offset.0, bytes, start, done) };
        match self.transfer(buf, start).await? {
            (read_bytes, buf) if read_bytes == bytes => Ok(buf),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    pub async fn write(&self, offset: ByteOffset, data: SharedBuf) -> io::Result<()> {
        let (start, bytes) = (data.as_ptr().cast(), data.len());
        // SAFETY: the image is open, and `transfer` keeps the buffer until the completion.
        let start =
            |done| unsafe { (self.ceph.rbd_aio_write)(self.image, offset.0, bytes, start, done) };
        self.transfer(data, start).await.map(drop)
    }

    pub async fn zero(&self, range: ByteRange, allocated: bool) -> io::Result<()> {
        let (bytes, flags) =
            (range.bytes() as usize, if allocated { ZEROES_THICK_PROVISION } else { 0 });
        // SAFETY: the image is open.
        let start = |done| unsafe {
            (self.ceph.rbd_aio_write_zeroes)(self.image, range.start, bytes, done, flags, 0)
        };
        self.transfer((), start).await.map(drop)
    }

    pub async fn discard(&self, range: ByteRange) -> io::Result<()> {
        // SAFETY: the image is open.
        let start = |done| unsafe {
            (self.ceph.rbd_aio_discard)(self.image, range.start, range.bytes(), done)
        };
        self.transfer((), start).await.map(drop)
    }

    pub async fn flush(&self) -> io::Result<()> {
        // SAFETY: the image is open.
        self.transfer((), |done| unsafe { (self.ceph.rbd_aio_flush)(self.image, done) })
            .await
            .map(drop)
    }

    /// Calls `start` with a completion, which owns `resources` until librbd has finished.
    async fn transfer<T: Send + 'static>(
        &self,
        resources: T,
        start: impl FnOnce(Handle) -> c_int,
    ) -> io::Result<(usize, T)> {
        let (ceph, (caller, outcome)) = (self.ceph, oneshot::channel());
        let transfer = Box::into_raw(Box::new(Transfer { ceph, resources, caller }));
        let mut completion = null_mut();
        // SAFETY: `complete::<T>` takes back the box. It is not called if the transfer does not
        // start, and then the box and the completion are freed here instead.
        unsafe {
            let mut code =
                (ceph.rbd_aio_create_completion)(transfer.cast(), complete::<T>, &mut completion);
            if code >= 0 {
                code = start(completion);
                if code < 0 {
                    (ceph.rbd_aio_release)(completion);
                }
            }
            if let Err(error) = check(code) {
                drop(Box::from_raw(transfer));
                return Err(error);
            }
        }
        let (code, resources) = outcome.await.expect("librbd completes all that it starts");
        let bytes =
            usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code as i32))?;
        Ok((bytes, resources))
    }
}

struct Transfer<T> {
    ceph: &'static Ceph,
    resources: T,
    caller: oneshot::Sender<(isize, T)>,
}

/// Runs on one of librbd's threads.
extern "C" fn complete<T>(completion: Handle, transfer: *mut c_void) {
    // SAFETY: librbd calls this once, with the completion and the box that `transfer` made.
    unsafe {
        let Transfer::<T> { ceph, resources, caller } = *Box::from_raw(transfer.cast());
        let code = (ceph.rbd_aio_get_return_value)(completion);
        (ceph.rbd_aio_release)(completion);
        let _ = caller.send((code, resources));
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: each handle is open unless null, and goes before the one that it came from.
        // Closing the image waits for its transfers, and gives up its lock.
        unsafe {
            if !self.image.is_null() {
                (self.ceph.rbd_close)(self.image);
            }
            if !self.pool.is_null() {
                (self.ceph.rados_ioctx_destroy)(self.pool);
            }
            if !self.cluster.is_null() {
                (self.ceph.rados_shutdown)(self.cluster);
            }
        }
    }
}
