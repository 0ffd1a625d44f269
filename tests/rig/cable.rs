use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{RUNTIME, free_port, wait};

/// A way to a port that can swallow everything, as a cut cable does.
pub fn cable(to: u16, cut: Arc<AtomicBool>) -> u16 {
    let port = free_port();
    let listener = wait(TcpListener::bind((Ipv4Addr::LOCALHOST, port))).unwrap();
    RUNTIME.spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = TcpStream::connect((Ipv4Addr::LOCALHOST, to)).await else { continue };
            let _ = (near.set_nodelay(true), far.set_nodelay(true));
            let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
            for (mut from, mut to) in [(near_in, far_out), (far_in, near_out)] {
                let cut = Arc::clone(&cut);
                tokio::spawn(async move {
                    let (mut buffer, mut broken) = ([0; 16_384], false);
                    while let Ok(length @ 1..) = from.read(&mut buffer).await {
                        broken |= cut.load(SeqCst);
                        if !broken && to.write_all(&buffer[..length]).await.is_err() {
                            break;
                        }
                    }
                });
            }
        }
    });
    port
}
