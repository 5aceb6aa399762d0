//! Asking an actor for something.

use tokio::sync::{mpsc, oneshot};

use super::Error;
use crate::time::Time;

/// Something to do on the task of the actor `A`.
pub type Call<A> = Box<dyn FnOnce(&mut A, Time) + Send>;

pub async fn ask<A, T: Send + 'static>(
    actor: &mpsc::Sender<Call<A>>,
    question: impl FnOnce(&mut A, Time) -> T + Send + 'static,
) -> Result<T, Error> {
    let (sender, answer) = oneshot::channel();
    let call = Box::new(move |actor: &mut A, now| drop(sender.send(question(actor, now))));
    actor.send(call).await.map_err(|_| Error::Stopped)?;
    answer.await.map_err(|_| Error::Stopped)
}
