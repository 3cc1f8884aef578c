//! A Rust program on the system allocator.

mod shop {
    pub struct Basket<T>(pub Vec<T>);

    impl<T> Basket<T> {
        #[inline(never)]
        pub fn with_room(count: usize) -> Self {
            Self(Vec::with_capacity(count)) // with_room
        }
    }
}

fn main() {
    let basket = std::hint::black_box(shop::Basket::<u8>::with_room(std::hint::black_box(1001)));
    println!("ready");
    std::io::stdin().read_line(&mut String::new()).unwrap();
    drop(basket.0);
}
