mod carrying;
mod ether;
mod meeting;
mod outsiders;
